"""One driver that advances runs in lanes, and a file per method."""
