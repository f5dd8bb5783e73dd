SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 6, 1};
