"""What is fitted: family, effects, likelihood and parameters. It knows no engine."""
