"""The Go server inside this process. The round loop is the core's: Python only answers it."""
