# As photos, and then adapters are trained: better on unusual images, and much slower.
extends: [photos, base/adapt]
model:
  tuning:
    init_args: {emphasise_rare: true}
data:
  # The validation split only has to give a temperature, and a rare class needs every image.
  val_fraction: 0.05
  spare_classes_under: 20
