__version__ = "0.4.0"  # the first three releases all call themselves 0.1.0, and differ in their checkpoints' format
