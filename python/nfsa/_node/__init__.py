"""A client or a decryptor of `fl-server`: every kind of client, adapted to the Go core's node."""
