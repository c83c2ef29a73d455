"""Points that follow the flow."""
