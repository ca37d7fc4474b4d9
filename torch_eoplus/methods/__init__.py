"""What Ĥ is: from influence functions, from refits, or as given."""
