# As photos, and then adapters are trained: better on unusual images, and much slower.
extends: [photos, base/adapt]
