"""The linear algebra of one model, of many, and of all of them."""
