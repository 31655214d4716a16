"""Studies built from solves: approximants, loadability, and the causes of a failure."""
