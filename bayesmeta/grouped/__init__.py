"""Linear algebra for effects in several groupings, nested or crossed."""
