# All of MS-COCO 2014 at 448 pixels. Add --data.root.
extends: coco_mlt
model:
  network: {name: resnet101}
  loss: {focal: false}
data:
  reader:
    class_path: COCO
    init_args: {year: 2014, drop_unlabelled: true}
  transform: {size: 448}
