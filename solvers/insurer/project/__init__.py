"""The next years of an open book, with or without a switch of scale."""
