# As photos_multilabel, and then adapters are trained.
extends: [photos_multilabel, base/adapt]
