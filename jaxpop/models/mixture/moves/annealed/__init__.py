"""The annealed birth and death (Karagiannis & Andrieu 2013)."""
