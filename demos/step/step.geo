// A channel whose floor drops by half its height.
SetFactory("OpenCASCADE");
length = 4;
width = 1;
height = 1;
step = 1.5;   // where the floor drops

Box(1) = {0, 0, 0, length, width, height};
Box(2) = {0, 0, 0, step, width, height / 2};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

// The case refers to these names.
e = 1e-3;
Physical Volume("fluid") = {3};
inlet() = Surface In BoundingBox{-e, -e, -e, e, width + e, height + e};
outlet() = Surface In BoundingBox{length - e, -e, -e, length + e, width + e, height + e};
walls() = Surface{:};
walls() -= {inlet(), outlet()};
Physical Surface("inlet") = {inlet()};
Physical Surface("outlet") = {outlet()};
Physical Surface("walls") = {walls()};
