//! Figures, tables and pages, as pure functions from data to bytes.

mod axis;
mod canvas;
mod figure;
mod frame;
mod heat_map;
mod latex;
mod legend;
mod page;
mod parts;
mod raster;
mod solved;
mod study;
mod style;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod theory;
mod track;

pub(crate) use axis::{Axis, Scale};
pub(crate) use figure::{Figure, Point, Role, Series};
pub(crate) use heat_map::HeatMap;
pub(crate) use page::{Block, Page, Section};
pub use parts::ReportParts;
pub(crate) use raster::{glyph_warning, png};
pub(crate) use solved::check_plot_output;
pub(crate) use study::{duration, grid_figure, grid_table, write_figure};
pub(crate) use table::{Cell, Column, Table};
