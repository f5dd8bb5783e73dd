// A quarter of the cylinder, taper and sphere of NAFEMS LE11. Its section lies in the plane y = 0.
SetFactory("OpenCASCADE");
bore = Sqrt(1 / 2);  // where the inner sphere, of radius 1, gives way to the cylinder

Point(1) = {0, 0, 0};
Point(2) = {1, 0, 0};  // A
Point(3) = {1.4, 0, 0};
Point(4) = {1.4 * Cos(Pi / 6), 0, 0.7};
Point(5) = {1, 0, 1.39};
Point(6) = {1, 0, 1.79};
Point(7) = {bore, 0, 1.79};
Point(8) = {bore, 0, bore};
Line(1) = {2, 3};
Circle(2) = {3, 1, 4};
Line(3) = {4, 5};
Line(4) = {5, 6};
Line(5) = {6, 7};
Line(6) = {7, 8};
Circle(7) = {8, 1, 2};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};

solid[] = Extrude{{0, 0, 1}, {0, 0, 0}, Pi / 2}{Surface{1};};
Physical Volume("body") = {solid[1]};
