"""What a selection says about predictors: inclusion, coefficients, plots and the report."""
