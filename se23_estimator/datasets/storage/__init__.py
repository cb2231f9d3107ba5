"""The files of a bag, as recorders leave them: split, compressed, unlisted or cut off.

rosbags reads ROS 2 bags only when they are whole and their metadata agrees with them. Here nothing
but the storage files is trusted, and each is read as far as it goes.
"""
