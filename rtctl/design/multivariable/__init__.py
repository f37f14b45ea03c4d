"""The methods for several coupled loops: pid-lqr, mu-filter and mu-optimal."""
