"""Writing results so that a rerun, a crash or a second writer loses nothing."""
