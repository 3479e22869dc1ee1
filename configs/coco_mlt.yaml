# Add --data.root with COCO 2017. The list of training images is downloaded, and is for non-commercial use only.
extends: voc_mlt
model:
  loss: {weight_centre: 0.2}
data:
  reader:
    class_path: COCO
    init_args: {year: 2017, train_ids: coco-mlt}
