from sidelight.images.reading import read_file as read_file  # TEMP
