def overview(job):
    return ""
