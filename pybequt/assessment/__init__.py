"""How well a model fits: C_Γ, information criteria, residuals and comparisons."""
