"""The default solver beside other solvers: speed, reliability and scaling."""
