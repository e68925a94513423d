//! Following a subspace through a stream of snapshots.
