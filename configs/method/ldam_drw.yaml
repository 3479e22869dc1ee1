extends: [method/drw, method/ldam]
