"""Single-loop IMC stated in s: h2, balanced, smith, and the second degree of freedom."""
