"""Singh et al.'s mixed-integer problem (DNR): switches, watt-var curves and regulators."""
