"""The problem as a Pyomo model, to which users add constraints of their own."""
