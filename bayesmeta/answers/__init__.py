"""What Bayesian and frequentist answers share: their form, and how they word a number."""
