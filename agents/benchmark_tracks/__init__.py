"""What a learner is given on each track: exploring starts, a bare environment, or a log."""
