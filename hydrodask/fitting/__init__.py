"""Coefficients from forecasts that meet the data: of typed equations, candidates and relations."""
