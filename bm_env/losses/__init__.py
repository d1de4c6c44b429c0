"""Loss laws: how large an accident is, and the integrals over that. A new law goes in `named`."""
