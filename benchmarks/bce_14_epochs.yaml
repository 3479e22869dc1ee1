# BCE on the mosaics for as many steps (14 × 62) as the methods with class-aware sampling get (8 × 108).
extends: method/bce
trainer:
  max_epochs: 14
