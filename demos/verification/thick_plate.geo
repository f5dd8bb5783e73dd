// A quarter of the elliptic plate of NAFEMS LE10, 0.6 m thick, in three layers.
SetFactory("OpenCASCADE");
strip = 0.1;  // the height of the middle layer, whose rim stands for the line support

bottom = -0.3;
Point(1) = {0, 0, bottom};
Point(2) = {3.25, 0, bottom};
Point(3) = {0, 2.75, bottom};
Point(4) = {0, 1, bottom};
Point(5) = {2, 0, bottom};
Ellipse(1) = {2, 1, 2, 3};
Line(2) = {3, 4};
Ellipse(3) = {4, 1, 5, 5};
Line(4) = {5, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

// Each extrusion lists its top, its volume, and then its sides in the order of the curves.
lower[] = Extrude{0, 0, 0.3 - strip / 2}{Surface{1};};
middle[] = Extrude{0, 0, strip}{Surface{lower[0]};};
upper[] = Extrude{0, 0, 0.3 - strip / 2}{Surface{middle[0]};};
Physical Volume("plate") = {lower[1], middle[1], upper[1]};
Physical Surface("top") = {upper[0]};
Physical Surface("strip") = {middle[2]};
Physical Surface("rim") = {lower[2], upper[2]};
