// A square duct, with a cube on its axis that touches no wall.
SetFactory("OpenCASCADE");
length = 3;
cube = 0.3;   // its side; the duct's is 1

Box(1) = {0, 0, 0, length, 1, 1};
Box(2) = {(length - cube) / 2, (1 - cube) / 2, (1 - cube) / 2, cube, cube, cube};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

// The case refers to these names.
e = 1e-3;
Physical Volume("fluid") = {3};
inlet() = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
outlet() = Surface In BoundingBox{length - e, -e, -e, length + e, 1 + e, 1 + e};
body() = Surface In BoundingBox{e, e, e, length - e, 1 - e, 1 - e};
walls() = Surface{:};
walls() -= {inlet(), outlet(), body()};
Physical Surface("inlet") = {inlet()};
Physical Surface("outlet") = {outlet()};
Physical Surface("body") = {body()};
Physical Surface("walls") = {walls()};
