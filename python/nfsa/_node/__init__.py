"""A client or a decryptor of a server's: every kind of client, adapted to the Go core's node."""
