# Your own photographs, with rare classes. Add --data.root.
extends: [base/single_label, base/photos, method/la_lpl]
