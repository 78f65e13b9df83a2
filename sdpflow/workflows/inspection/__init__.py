"""What a feeder consists of, and a search in it. Nothing is solved."""
