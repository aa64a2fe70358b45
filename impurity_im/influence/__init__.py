"""The builders, each of which joins baths and a channel into one linear map."""
