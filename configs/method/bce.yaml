# The paper's ERM: BCE on shuffled data.
extends: method/rs
data:
  sampling: {class_path: Sampling}
