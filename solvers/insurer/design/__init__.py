"""Premium levels that price risk once drivers respond: the error, its gradient, the search."""
