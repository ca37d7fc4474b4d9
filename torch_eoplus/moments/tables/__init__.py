"""Published tables of means and shares, matched by label with columns of the data."""
