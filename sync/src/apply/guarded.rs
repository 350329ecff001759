//! An edit of the folder that holds only if its path is still as the survey saw it. So a rival's
//! commit costs one more pass for the paths that it touched, and no more.

use async_trait::async_trait;
use ghostor_folders::merge::Leaf;
use ghostor_folders::{Body, Content, Draft, Edit, Error, FolderPath, Node, Spot, Timestamp};

use crate::base::Shape;

pub struct Guarded {
    pub path: FolderPath,
    pub expected: Option<Shape>,
    pub act: Act,
}

pub enum Act {
    Put(Node),
    Retouch(Leaf),
    MakeDirectory,
    /// A directory only if it is empty.
    Remove,
}

#[async_trait]
impl Edit for Guarded {
    async fn apply(&self, draft: &mut Draft<'_>) -> Result<bool, Error> {
        let (path, spot) = (&self.path, draft.look(&self.path).await?);
        let is_as_expected = match &spot {
            Spot::Absent => self.expected.is_none(),
            Spot::Directory if matches!(self.act, Act::MakeDirectory) => return Ok(true),
            Spot::Directory => {
                self.expected == Some(Shape::Directory) && draft.is_empty(path).await?
            }
            Spot::Leaf(node) => self.expected.is_some() && Shape::of(node) == self.expected,
        };
        let node = match (&self.act, spot) {
            _ if !is_as_expected => return Ok(false),
            (Act::Remove, _) => return draft.remove(path).await.map(|()| true),
            (Act::Put(node), _) => node.clone(),
            (Act::MakeDirectory, _) => Node::directory(Timestamp::now(), None),
            (
                Act::Retouch(leaf),
                Spot::Leaf(Node { body: Body::File { content, metadata, .. }, .. }),
            ) => {
                let body =
                    Body::File { content, is_executable: leaf.is_executable, stamp: 0, metadata };
                Node { modified: leaf.modified, body }
            }
            (Act::Retouch(_), _) => return Ok(false),
        };
        match draft.put(path, node).await {
            Err(Error::NotADirectory(_)) => Ok(false),
            put => put.map(|()| true),
        }
    }

    fn upload(&mut self) -> Option<(&FolderPath, &mut Content)> {
        match &mut self.act {
            Act::Put(Node { body: Body::File { content, .. }, .. }) => Some((&self.path, content)),
            _ => None,
        }
    }
}
