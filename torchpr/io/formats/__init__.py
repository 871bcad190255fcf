"""One file a format. Each lists its arrays as `Stored`, without reading them."""
