"""The files under ROOT through which the stages speak to each other. They are the truth."""
