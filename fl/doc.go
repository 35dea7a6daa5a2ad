// Package fl runs federated learning over websockets, with a server that learns only the sum of
// the clients' updates.
//
// To train with your own model and data, implement [Trainer] and call [Join]. To serve on the
// committee that unmasks each round's sum, call [Decrypt]. To run the rounds yourself, in place
// of the fl-server command, call [NewServer] and [Server.Run].
//
// The server owns the loop: it samples clients, sends the model, adds up what comes back through
// an [Aggregation], lets a [Strategy] decide the next model, evaluates it and saves it.
//
// Across machines, give each node an [Identity] and everyone the same [Roster].
package fl
