"""The Markov chain that a policy induces on the classes: its indicators and perfect samples."""
