# Evaluate and store a moving average of the weights. It goes with any method.
model:
  averaging: {class_path: MovingAverage}
