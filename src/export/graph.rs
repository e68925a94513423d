//! Building an ONNX graph. It owns the names that onnx-rs borrows.

use onnx_rs::ast::{self, AttributeType, DataType, Dimension, TensorProto};

/// The name of a tensor in the graph.
pub(super) type Name = String;

/// Opset 13 is read by every runtime in use, MATLAB's included.
const OPSET: i64 = 13;
const IR_VERSION: i64 = 7;

struct Node {
    op: &'static str,
    inputs: Vec<Name>,
    output: Name,
    /// The one attribute that any op here needs: a list of axes.
    axes: Option<(&'static str, Vec<i64>)>,
}

#[derive(Default)]
pub(super) struct Graph {
    nodes: Vec<Node>,
    floats: Vec<(Name, Vec<i64>, Vec<f32>)>,
    integers: Vec<(Name, Vec<i64>)>,
}

/// An input or output: its name, its type and its sizes after the free batch axis.
pub(super) type Port<'a> = (&'a str, DataType, &'a [usize]);

impl Graph {
    pub fn floats(&mut self, shape: &[usize], values: Vec<f32>) -> Name {
        let name = format!("constant{}", self.floats.len());
        self.floats.push((name.clone(), shape.iter().map(|&size| size as i64).collect(), values));
        name
    }

    pub fn scalar(&mut self, value: f32) -> Name {
        let known = self.floats.iter().find(|(_, shape, values)| shape.is_empty() && values[0] == value);
        known.map(|(name, ..)| name.clone()).unwrap_or_else(|| self.floats(&[], vec![value]))
    }

    fn node(&mut self, op: &'static str, inputs: &[&Name], axes: Option<(&'static str, Vec<i64>)>) -> Name {
        let output = format!("{op}{}", self.nodes.len());
        let inputs = inputs.iter().map(|&name| name.clone()).collect();
        self.nodes.push(Node { op, inputs, output: output.clone(), axes });
        output
    }

    pub fn op(&mut self, op: &'static str, inputs: &[&Name]) -> Name {
        self.node(op, inputs, None)
    }

    /// `op(input, value)`.
    pub fn with(&mut self, op: &'static str, input: &Name, value: f32) -> Name {
        let value = self.scalar(value);
        self.op(op, &[input, &value])
    }

    /// Keeps the batch axis and gives the others these sizes.
    pub fn reshape(&mut self, input: &Name, sizes: &[usize]) -> Name {
        let shape = format!("shape{}", self.integers.len());
        self.integers
            .push((shape.clone(), [-1].into_iter().chain(sizes.iter().map(|&size| size as i64)).collect()));
        self.op("Reshape", &[input, &shape])
    }

    /// A reduction that keeps its axes.
    pub fn reduce(&mut self, op: &'static str, input: &Name, axes: &[i64]) -> Name {
        self.node(op, &[input], Some(("axes", axes.to_vec())))
    }

    /// A sum that keeps its axes. Unlike the other reductions, it takes them as an input.
    pub fn sum(&mut self, input: &Name, axes: &[i64]) -> Name {
        let name = format!("axes{}", self.integers.len());
        self.integers.push((name.clone(), axes.to_vec()));
        self.op("ReduceSum", &[input, &name])
    }

    pub fn transpose(&mut self, input: &Name, order: &[i64]) -> Name {
        self.node("Transpose", &[input], Some(("perm", order.to_vec())))
    }

    /// Gives a tensor the name of an output.
    pub fn publish(&mut self, input: Name, name: &str) {
        self.nodes.push(Node { op: "Identity", inputs: vec![input], output: name.to_owned(), axes: None });
    }

    pub fn encode(&self, name: &str, description: &str, inputs: &[Port], outputs: &[Port]) -> Vec<u8> {
        let floats = self
            .floats
            .iter()
            .map(|(name, shape, values)| TensorProto::from_f32(name, shape.clone(), values.clone()));
        let integers = self
            .integers
            .iter()
            .map(|(name, values)| TensorProto::from_i64(name, vec![values.len() as i64], values.clone()));
        let graph = ast::Graph {
            name,
            node: self.nodes.iter().map(Node::borrowed).collect(),
            initializer: floats.chain(integers).collect(),
            input: inputs.iter().map(value_info).collect(),
            output: outputs.iter().map(value_info).collect(),
            ..Default::default()
        };
        onnx_rs::encode(&ast::Model {
            ir_version: IR_VERSION,
            opset_import: vec![ast::OperatorSetId { domain: "", version: OPSET }],
            producer_name: "proxfold",
            producer_version: env!("CARGO_PKG_VERSION"),
            model_version: 1,
            doc_string: description,
            graph: Some(graph),
            ..Default::default()
        })
    }
}

impl Node {
    fn borrowed(&self) -> ast::Node<'_> {
        let attribute = |(name, ints): &(&'static str, Vec<i64>)| ast::Attribute {
            name,
            r#type: AttributeType::Ints,
            ints: ints.clone(),
            ..Default::default()
        };
        ast::Node {
            name: &self.output,
            op_type: self.op.into(),
            input: self.inputs.iter().map(String::as_str).collect(),
            output: vec![&self.output],
            attribute: self.axes.iter().map(attribute).collect(),
            ..Default::default()
        }
    }
}

fn value_info<'a>(&(name, elem_type, sizes): &Port<'a>) -> ast::ValueInfo<'a> {
    let sizes = [Dimension::Param("batch")]
        .into_iter()
        .chain(sizes.iter().map(|&size| Dimension::Value(size as i64)));
    let dim = sizes.map(|value| ast::TensorShapeDimension { value, denotation: "" }).collect();
    let tensor =
        ast::TypeValue::Tensor(ast::TensorTypeProto { elem_type, shape: Some(ast::TensorShape { dim }) });
    ast::ValueInfo {
        name,
        r#type: Some(ast::TypeProto { value: Some(tensor), denotation: "" }),
        ..Default::default()
    }
}
