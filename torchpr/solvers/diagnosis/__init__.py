"""What a finished fit says about its data: faulty frames, faults of the camera, and redundancy."""
