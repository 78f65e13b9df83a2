"""The workflow of `reconfigure`: search the linear model, and choose among its plans in the AC power flow."""
