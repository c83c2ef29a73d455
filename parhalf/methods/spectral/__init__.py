"""The methods that advance coefficients in a global basis."""
