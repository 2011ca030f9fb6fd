"""What events build, in the form in which it survives a restart. It does no I/O."""
