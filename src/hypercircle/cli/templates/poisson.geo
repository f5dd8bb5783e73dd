// An L-shaped corner of a wall, 0.3 m thick, with a layer of insulation outside. Lengths are in metres.
SetFactory("OpenCASCADE");
length = 1;
brick = 0.2;
foam = 0.1;
wall = brick + foam;

Point(1) = {length, 0, 0};     Point(2) = {0, 0, 0};       Point(3) = {0, length, 0};
Point(4) = {length, foam, 0};  Point(5) = {foam, foam, 0}; Point(6) = {foam, length, 0};
Point(7) = {length, wall, 0};  Point(8) = {wall, wall, 0}; Point(9) = {wall, length, 0};
Line(1) = {1, 2};  Line(2) = {2, 3};
Line(3) = {4, 5};  Line(4) = {5, 6};
Line(5) = {7, 8};  Line(6) = {8, 9};
Line(7) = {1, 4};  Line(8) = {4, 7};  Line(9) = {3, 6};  Line(10) = {6, 9};
Curve Loop(1) = {1, 2, 9, -4, -3, -7};   Plane Surface(1) = {1};
Curve Loop(2) = {3, 4, 10, -6, -5, -8};  Plane Surface(2) = {2};

// The case refers to these names.
Physical Surface("insulation") = {1};
Physical Surface("brick") = {2};
Physical Curve("outside") = {1, 2};
Physical Curve("inside") = {5, 6};
