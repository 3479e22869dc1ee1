# The last twentieth of the epochs retrains the head alone, for balanced classes. It goes with any single-label method.
model:
  second_stage: {class_path: SecondStage}
