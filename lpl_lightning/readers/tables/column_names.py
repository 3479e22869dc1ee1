"""The usual names of columns, the likeliest first, as :func:`column_key` spells them."""

IMAGE = (
    *("imagepath", "imgpath", "filepath", "path", "filename", "imagefile", "imagefilename", "imagename", "imgname"),
    *("image", "img", "file", "fname", "photo", "picture", "images", "imageid", "imgid", "imageindex", "id"),
)
PLURAL_LABEL = ("labels", "tags", "classes", "categories", "targets", "findinglabels", "attributeids")
LABEL = (
    *("label", "labelname", "classname", "class", "category", "categoryname", *PLURAL_LABEL),
    *("target", "tag", "species", "breed", "diagnosis", "labelcode", "labelid", "classid", "categoryid"),
)
# These hold the labels unless 0/1 columns could as well.
POSSIBLE_LABEL = (
    *("dx", "diagnostic", "pathology", "choice", "choices", "grade", "level", "severity"),
    *("scientificname", "commonname", "objects"),
)
LABEL_WORDS = {*LABEL, *POSSIBLE_LABEL, "kind", "taxon", "disease", "finding"}
# A 0 in one of these says that the row's label is absent.
PRESENCE = ("confidence", "present", "presence")

SPLIT = ("split", "subset", "set", "partition", "dataset", "phase", "usage", "isvalid")
# These often mean something else, such as where an image came from.
DOUBTFUL_SPLIT = ("set", "dataset", "phase", "usage")

# Row numbers, and what Label Studio adds to an export.
BOOKKEEPING = (
    *("id", "index", "unnamed0", "fold", "kfold"),
    *("annotator", "annotationid", "createdat", "updatedat", "leadtime", "agreement"),
)
# Words of columns that say how, where or of whom an image was taken.
CIRCUMSTANCES = {
    *("age", "sex", "gender", "patient", "subject", "study", "id", "view", "frontal", "lateral", "ap", "pa"),
    *("width", "height", "size", "xmin", "xmax", "ymin", "ymax", "bbox", "format", "url", "path", "file", "folder"),
    *("date", "time", "timestamp", "year", "month", "day", "site", "location", "place", "country", "lat", "lon"),
    *("camera", "device", "source", "dataset", "batch", "author", "photographer", "license", "licence"),
    *("note", "notes", "comment", "comments", "remark", "remarks", "caption", "description", "text", "prompt"),
}
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
